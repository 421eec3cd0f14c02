Box=None
