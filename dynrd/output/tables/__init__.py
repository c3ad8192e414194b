"""Tables of estimates as text, HTML, LaTeX and CSV."""
