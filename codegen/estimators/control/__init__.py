"""The controller, and the attempts and rescalings round it."""
