"""Tables and figures. This layer presents data frames, and estimates nothing."""
