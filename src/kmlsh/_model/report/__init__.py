"""The model held against a real index: measuring, predicting, and the pages that show both."""
