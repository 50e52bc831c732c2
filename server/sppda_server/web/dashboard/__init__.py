"""The page that the server shows at /. Its routes under /dashboard/ are private to that page."""
