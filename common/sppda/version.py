"""The version of this release. The two releases before 0.2.0 tell none."""

__version__ = "0.2.0"
