"""Find the panel's structure: each row's unit and period, and the periods whose votes are known."""
