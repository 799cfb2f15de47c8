"""The pricing methods. `routing` says which one takes which contract."""
