"""All that release 37b004a offers still works. `record.py` wrote tests/stored/37b004a.zip from it."""
