"""What only the files and pickles of earlier releases need. It is imported when one is opened.

``formats`` has what their formats lack or hold differently. The other modules have the classes
that make their models give the results that they gave.
"""
