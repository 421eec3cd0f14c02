"""Every point in a box of one complex parameter, counted tile by tile."""
