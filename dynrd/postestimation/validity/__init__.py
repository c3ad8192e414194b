"""Tests of the design's assumptions: balance, density, common trends and the first stage."""
