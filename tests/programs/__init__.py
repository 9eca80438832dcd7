"""A small program for each release, which uses only what that release offered."""
