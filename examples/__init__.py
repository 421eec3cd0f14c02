"""Commented case files and driver scripts to start from."""
