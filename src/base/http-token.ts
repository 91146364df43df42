/** A token of RFC 9110 §5.6.2, as the source of a RegExp. */
export const TOKEN = "[\\w!#$%&'*+.^`|~-]+"
