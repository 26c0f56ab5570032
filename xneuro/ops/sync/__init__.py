"""One device's time expressed in another's, from a pulse train that both recorded."""
