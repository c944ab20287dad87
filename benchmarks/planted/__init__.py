"""Problems built around a chosen optimum, so that answers and derivatives are known."""
