"""The user's keywords and inputs as one problem, and that as a plain least-squares system."""
