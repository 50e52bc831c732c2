"""The page that the server shows at /. Its routes under /dashboard/ are private to that page."""

from sppda_server.dashboard.routes import Sources, add_routes

__all__ = ["Sources", "add_routes"]
