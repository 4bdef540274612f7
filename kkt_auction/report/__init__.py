"""Results for people: text, plots and a web page."""
