"""Tables: k-means clusterings of the codes, and the searches that scan their cells."""
