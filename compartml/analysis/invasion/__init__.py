"""Whether a strain can spread where others have settled."""
