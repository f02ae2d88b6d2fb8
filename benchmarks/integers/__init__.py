"""Problems with integer variables."""
