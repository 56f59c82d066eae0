class Soft:
    pass
