"""What only the files and pickles of earlier releases need. It is imported when one is opened.

``formats`` has what their formats lack or hold differently. The other modules have the classes
that make their models give the results that they gave.
"""

# Importing this registers the projectors of the old models, also in a worker that is sent one.
from rieaa._legacy import projector as projector
