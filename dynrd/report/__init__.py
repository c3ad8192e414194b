"""The report, which runs every check of a fit and writes the results as one document.

`checks` lists the checks, which live in `design`, `estimates` and `robustness` and call the public
methods of the results. `outline` turns their findings into blocks, which `page` writes as HTML and
`appendix` as LaTeX.
"""
