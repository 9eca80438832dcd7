"""Fitted estimators as files and as pickles."""
