"""Who is studied: the eligible votes, and their cohorts."""
