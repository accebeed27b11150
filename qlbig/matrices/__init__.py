"""The equation's matrices: checked, paired into pencils, factored and sketched; and small Sylvester equations."""
