"""A deployment as containers: the file that describes them, and what runs inside."""
