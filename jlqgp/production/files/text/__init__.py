"""Text as people save and type it: bytes, words, numbers and dates, and safe writes."""
