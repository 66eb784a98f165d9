"""Sample selection: which objects could enter the table (Hinton, Kim & Davis 2017)."""
