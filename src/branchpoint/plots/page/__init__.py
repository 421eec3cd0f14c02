"""The report: one HTML page that needs no network, with the answer first."""
