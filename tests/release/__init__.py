"""All that release 37b004a offers still works. `record.py` stored what it gave in tests/stored/37b004a.zip."""
