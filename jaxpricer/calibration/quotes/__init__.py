"""From a chain of quotes to forwards, implied vols and the selection that a fit uses."""
