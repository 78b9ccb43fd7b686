"""The ways to answer a pub, one module each, behind one interface. Private."""
