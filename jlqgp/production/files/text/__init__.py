"""Parse text as people save and type it (encodings, names, numbers, dates), and write it safely."""
