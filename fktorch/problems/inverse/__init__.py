"""Problems with `data`, from which their unknown constants and fields are found."""
