"""How a model, a contract or a market declares its parameters, and the checks that follow from that."""
