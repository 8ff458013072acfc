"""The nonlinear model, and noise that enters through its inputs."""
