"""Vector fields, their RK4 flow and its compiled form."""
