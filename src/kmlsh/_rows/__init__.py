"""The vectors, once in their own type, beside the codes that the tile scans."""
