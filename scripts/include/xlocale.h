/* Stands in for the header that glibc 2.26 removed. What it declared is in locale.h. */
#include <locale.h>
