"""The laws that replace a scheme's step near ends, poles and cusps."""
