"""`build_panel`: choose each period's vote, and join the votes to the outcomes."""
