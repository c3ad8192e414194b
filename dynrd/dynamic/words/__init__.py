"""What a fit says: its notes, its cautions and its refusals. No estimate is made here."""
