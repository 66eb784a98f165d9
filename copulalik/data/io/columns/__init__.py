"""What each column says about which variable."""
