//! The site file, and the jobs that look after a whole site.
