"""What every stage passes along: the panel, options, records, errors and shared wording."""
