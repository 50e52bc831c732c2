"""The other end of a gateway, for `sppda get` and `sppda ls`."""
