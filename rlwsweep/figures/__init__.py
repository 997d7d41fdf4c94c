"""The figures, each defined once as a HoloViews object."""
