const SET_COOKIE = /^set-cookie2?$/i

export function isSetCookie(headerName: string): boolean {
  return SET_COOKIE.test(headerName)
}
