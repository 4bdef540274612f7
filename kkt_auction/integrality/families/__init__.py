"""The classical systems that are TDI without being TU, recognised from rows in any order."""
