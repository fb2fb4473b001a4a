"""What the recipes share: their flags, catalogs and figures."""
