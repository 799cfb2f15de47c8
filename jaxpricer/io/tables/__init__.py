"""File formats: text, JSON, workbooks, Parquet and frames, each as rows of cells under a header."""
