"""The readers and writers of every format, and what they share: selecting, joining and staging."""
