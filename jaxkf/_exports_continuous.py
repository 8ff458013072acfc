from .models.sde import SDEModel

__all__ = ["SDEModel"]
