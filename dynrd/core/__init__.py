"""The records and helpers that the rest of dynrd shares.

A fit starts from a `panel.Dataset` and the `options`, and ends in a `records.Fit`, which holds any
`diagnostic.Diagnostic`. `validate` checks arguments, `wording` has the phrases that messages share,
and `parallel` runs simulations. `legacy` reads the warnings that earlier releases saved.
"""
