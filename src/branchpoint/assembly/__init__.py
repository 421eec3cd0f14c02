"""From UFL forms to a problem."""
