"""Published tables, downloaded on first use. Cite their authors if you use them.

Downloads need `pip install pooch astropy`, and are kept in the user's cache folder.
$COPULALIK_DATA names a folder to read instead, and nothing is then downloaded.
"""

from copulalik.datasets.tables import black_holes, claims, download, supernovae, xgass

__all__ = ["black_holes", "claims", "download", "supernovae", "xgass"]
