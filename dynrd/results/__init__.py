"""The classes that a fit returns, with their estimates, tests, plots and further analyses."""
