"""Option chains and tables of vols, in every vendor's layout."""
